# The grey network, trained on from `unrolled`: the denoiser alone, then through the solver, on camera files too.
model:
  class_path: Restoration
  init_args:
    solver:
      class_path: torchdeblur.UnrolledNet
      init_args: {learnable: true, inner_steps: 6}
    learning_rate: 0.02
    network_rate: 0.004
    denoiser_share: 0.7
data:
  blurs: [shake, shake, shake, shake, gaussian, disk]
  kernel_size: [9, 29]
  sigma: [0.003, 0.06]
  camera_share: 0.25
  photons: [500, 20000]
  crop: 120
  batches: 1000
  validation_share: 0.03
  validation_batches: 16
trainer:
  max_steps: 12000
