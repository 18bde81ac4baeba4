# A solver for real pairs: --data holds the sharp images, and --data.blurred the others. Without --data.psf the
# PSF is learned too, and saved with the solver. It is at its best with --from unrolled.
model:
  class_path: Restoration
  init_args:
    solver:
      class_path: torchdeblur.BOA
      init_args: {iterations: 10, learnable: true}
    learning_rate: 0.005
    network_rate: 0.0003
data:
  kernel_size: [9, 31]
  crop: 112
  batch_size: 2
  batches: 25
  validation_batches: 3
trainer:
  max_steps: 100
