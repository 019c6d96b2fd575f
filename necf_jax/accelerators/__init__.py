"""What a user needs before and on an accelerator: compiling ahead, and checking the devices."""
