# The grey network: `unrolled`, trained on through the solver, on camera files too.
model:
  class_path: Restoration
  init_args:
    solver:
      class_path: torchdeblur.UnrolledNet
      init_args: {learnable: true}
    learning_rate: 0.005
    network_rate: 0.0012
data:
  blurs: [shake, shake, shake, shake, gaussian, disk]
  kernel_size: [9, 29]
  sigma: [0.003, 0.06]
  camera_share: 0.12
  photons: [500, 20000]
  crop: 120
  batch_size: 2
  batches: 400
  validation_share: 0.03
  validation_batches: 16
trainer:
  max_steps: 3200
