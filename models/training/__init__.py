"""The training loop, with its optimizers, checkpoints and choice of device."""
