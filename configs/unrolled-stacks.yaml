# A small 3-D network for a class of stacks. It needs --data, and is at its best with their own --data.psf.
model:
  class_path: Restoration
  init_args:
    solver:
      class_path: torchdeblur.UnrolledNet
      init_args:
        denoiser:
          class_path: torchdeblur.priors.Denoiser
          init_args: {widths: [20, 32], dims: 3}
        noise: camera  # The denoiser sees the root of the light, in which photon noise is even.
        stages: 5
        inner_steps: 3
        learnable: true
    learning_rate: 0.03
    network_rate: 0.006
    denoiser_share: 0.8
data:
  depth: 24
  crop: 40
  kernel_size: [7, 11]
  noise: poisson
  photons: [30, 3000]
  batch_size: 2
  batches: 250
  validation_batches: 3
trainer:
  max_steps: 1500
