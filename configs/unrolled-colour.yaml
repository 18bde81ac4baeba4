# The colour network, from the denoiser of `unrolled`: alone, then through the solver, on camera files too.
model:
  class_path: Restoration
  init_args:
    solver:
      class_path: torchdeblur.UnrolledNet
      init_args:
        denoiser:
          class_path: torchdeblur.priors.Denoiser
          init_args: {channels: 3}
        stages: 6
        inner_steps: 5
        learnable: true
    learning_rate: 0.03
    network_rate: 0.004
    denoiser_share: 0.88
data:
  colour: true
  blurs: [shake, shake, shake, shake, gaussian, disk]
  kernel_size: [9, 29]
  sigma: [0.003, 0.06]
  camera_share: 0.4
  photons: [500, 20000]
  crop: 104
  batch_size: 3
  batches: 1000
  validation_share: 0.03
  validation_batches: 12
trainer:
  max_steps: 15000
