# The colour network, round a grey one that is kept: the denoiser alone, then through the solver, on camera files too.
model:
  class_path: Restoration
  init_args:
    solver:
      class_path: torchdeblur.UnrolledNet
      init_args:
        denoiser:
          class_path: torchdeblur.priors.ColourDenoiser
        stages: 6
        inner_steps: 4
        learnable: true
    learning_rate: 0.04
    network_rate: 0.008
    denoiser_share: 0.75
    train_luma: false
data:
  colour: true
  blurs: [shake, shake, shake, shake, gaussian, disk]
  kernel_size: [9, 29]
  sigma: [0.003, 0.06]
  camera_share: 0.35
  photons: [500, 20000]
  crop: 104
  batch_size: 3
  batches: 600
  validation_share: 0.03
  validation_batches: 12
trainer:
  max_steps: 12000
