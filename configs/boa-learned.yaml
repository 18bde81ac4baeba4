# Ten accelerated steps of BOA with a threshold for each step and band.
model:
  class_path: Restoration
  init_args:
    solver:
      class_path: torchdeblur.BOA
      init_args: {iterations: 10, learnable: true}
    learning_rate: 0.04
data:
  kernel_size: [9, 25]
  sigma: [0.002, 0.04]
  batch_size: 2
  validation_batches: 16
trainer:
  max_steps: 800
