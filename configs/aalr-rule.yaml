# Twelve steps of AALR, whose exponents follow the noise level and the width of the blur.
model:
  class_path: Restoration
  init_args:
    solver:
      class_path: torchdeblur.AALR
      init_args:
        iterations: 12
        limit: 1.0
        exponent: {class_path: torchdeblur.LearnedExponent, init_args: {steps: 12}}
    learning_rate: 0.04
data:
  blurs: [gaussian, gaussian, disk, shake]
  kernel_size: [7, 21]
  noise: poisson
  photons: [50, 60000]
  crop: 80
  batch_size: 6
  batches: 300
  validation_batches: 20
trainer:
  max_steps: 2500
fine_tuning:
  model:
    init_args: {learning_rate: 0.01}
  data:
    batches: 100
  trainer:
    max_steps: 400
