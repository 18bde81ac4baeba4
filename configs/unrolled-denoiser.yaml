# The shipped network's denoiser, trained alone on grey and colour. It is scored inside untrained steps.
model:
  class_path: Restoration
  init_args:
    solver:
      class_path: torchdeblur.UnrolledNet
      init_args:
        denoiser:
          class_path: torchdeblur.priors.Denoiser
          init_args: {widths: [48, 96, 128], channels: 3}
        inner_steps: 4
        learnable: true
    network_rate: 0.0015
    weight_decay: 0.15
    denoiser_share: 1.0
data:
  colour: true
  grey_fraction: 0.33
  zoom: 0.42
  favour_detail: true
  jitter: true
  generated_fraction: 0.15
  blurs: [shake, shake, shake, shake, motion, gaussian, disk]
  kernel_size: [9, 9]
  sigma: [0.003, 0.06]
  crop: 96
  batch_size: 12
  batches: 500
  validation_share: 0.03
  validation_batches: 4
trainer:
  max_steps: 12000
