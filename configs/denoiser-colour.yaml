# A colour denoiser alone: the starting point of unrolled-colour.
model:
  class_path: Restoration
  init_args:
    solver:
      class_path: torchdeblur.UnrolledNet
      init_args:
        denoiser:
          class_path: torchdeblur.priors.Denoiser
          init_args: {widths: [64, 96, 128], channels: 3}
    network_rate: 0.005
    denoiser_share: 1.0
data:
  colour: true
  blurs: [shake, shake, shake, shake, gaussian, disk]
  kernel_size: [9, 13]
  sigma: [0.003, 0.06]
  crop: 96
  batch_size: 6
  batches: 1000
  validation_share: 0.03
  validation_batches: 4
trainer:
  max_steps: 15000
