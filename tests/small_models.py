"""Small networks with seeded weights, in which no weight has its neutral value."""

import zipfile

import jax
import numpy as np

from necf_jax import DnCNN, Model


def small_model(seed=0, **options):
    network = DnCNN(**{"depth": 3, "width": 8, **options})
    shapes = jax.eval_shape(network.init, jax.random.key(0), np.zeros((1, 8, 8, 1), np.float32))
    rng = np.random.default_rng(seed)

    def draw(path, leaf):
        values = rng.normal(0, 0.2, leaf.shape).astype(np.float32)
        return np.exp(values) if path[-1].key.startswith(("variance", "gain")) else values

    return Model(network, jax.tree.map_with_path(draw, shapes))


def text(value):
    return b"X" + len(value).to_bytes(4, "little") + value.encode()


def numbers(values):
    return b"(" + b"".join(b"J" + int(v).to_bytes(4, "little", signed=True) for v in values) + b"t"


def write_pth(path, tensors, offset=0):
    """The layout that `torch.save` writes, opcode by opcode."""
    program = b"\x80\x02ccollections\nOrderedDict\n)R("
    with zipfile.ZipFile(path, "w") as archive:
        for key, (name, array) in enumerate(tensors.items()):
            storage = (
                b"(" + text("storage") + b"ctorch\nFloatStorage\n" + text(str(key)) + text("cpu") + b"K\0tQ"
            )
            layout = numbers([offset])[1:-1] + numbers(array.shape) + numbers(np.array(array.strides) // 4)
            program += text(name) + b"ctorch._utils\n_rebuild_tensor_v2\n(" + storage + layout + b"\x89NtR"
            archive.writestr(f"archive/data/{key}", array.tobytes())
        archive.writestr("archive/data.pkl", program + b"u.")
    return path


def state_dict(model):
    params, tensors = model.variables["params"], {}
    for index in range(model.network.depth):
        tensors[f"module.model.{2 * index}.weight"] = params[f"kernel_{index}"].transpose(3, 2, 0, 1).copy()
        tensors[f"module.model.{2 * index}.bias"] = params[f"bias_{index}"]
    return tensors
