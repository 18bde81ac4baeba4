# A grey denoiser, trained alone and then through eight half-quadratic steps.
model:
  class_path: Restoration
  init_args:
    solver:
      class_path: torchdeblur.UnrolledNet
      init_args: {learnable: true}
    learning_rate: 0.03
    network_rate: 0.005
    denoiser_share: 0.8276
data:
  blurs: [shake, shake, shake, shake, gaussian, disk]
  kernel_size: [9, 29]
  sigma: [0.003, 0.06]
  crop: 120
  batches: 500
  validation_share: 0.03
  validation_batches: 12
trainer:
  max_steps: 14500
fine_tuning:
  model:
    init_args: {learning_rate: 0.01, network_rate: 0.0005, denoiser_share: 0.0}
  data: {crop: 80, kernel_size: [9, 21], batch_size: 2, batches: 50, validation_share: 0.1, validation_batches: 6}
  trainer: {max_steps: 200}
