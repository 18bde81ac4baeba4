# The shipped network's second stage, through the solver: grey, colour and cameras' pictures. It is for --from.
model:
  class_path: Restoration
  init_args:
    solver:
      class_path: torchdeblur.UnrolledNet
      init_args:
        denoiser:
          class_path: torchdeblur.priors.Denoiser
          init_args: {widths: [48, 96, 128], channels: 3}
        stages: 6
        inner_steps: 4
        learnable: true
    learning_rate: 0.015
    network_rate: 0.0003
data:
  colour: true
  grey_fraction: 0.3
  zoom: 0.42
  favour_detail: true
  jitter: true
  generated_fraction: 0.15
  blurs: [shake, shake, shake, shake, motion, gaussian, disk]
  kernel_size: [9, 29]
  sigma: [0.002, 0.06]
  camera_share: 0.45
  photons: [500, 20000]
  crop: 88
  batch_size: 4
  batches: 200
  validation_share: 0.03
  validation_batches: 16
trainer:
  max_steps: 3000
