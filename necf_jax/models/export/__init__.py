"""A model as one file for inference: safetensors, StableHLO or ONNX."""
