# Twelve steps of AALR with a free exponent for each.
model:
  class_path: Restoration
  init_args:
    solver:
      class_path: torchdeblur.AALR
      init_args: {iterations: 12, exponent: 1.9, limit: 1.0, learnable: true}
    learning_rate: 0.04
data:
  blurs: [gaussian, disk]
  kernel_size: [15, 19]
  noise: poisson
  photons: [25000, 40000]
  crop: 96
trainer:
  max_steps: 1000
