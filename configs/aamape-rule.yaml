# The constants and bounds of the adaptive exponent rule, for AAMAPE.
model:
  class_path: Restoration
  init_args:
    solver:
      class_path: torchdeblur.AAMAPE
      init_args:
        iterations: 30
        exponent: {class_path: torchdeblur.AdaptiveExponent, init_args: {learnable: true}}
    learning_rate: 0.01
data:
  kernel_size: [13, 21]
  noise: poisson
  photons: [10000, 50000]
  crop: 80
  batches: 50
trainer:
  max_steps: 300
