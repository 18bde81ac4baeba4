seed_everything: 0
trainer:
  accelerator: cpu
  strategy: auto
  devices: auto
  num_nodes: 1
  fast_dev_run: false
  max_steps: 4
  overfit_batches: 0.0
  check_val_every_n_epoch: 1
  num_sanity_val_steps: -1
  log_every_n_steps: 10
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: 1.0
  inference_mode: true
  use_distributed_sampler: true
  detect_anomaly: false
  barebones: false
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  enable_autolog_hparams: true
model:
  class_path: torchdeblur.training.Restoration
  init_args:
    solver:
      class_path: torchdeblur.AALR
      init_args:
        iterations: 3
        exponent: 1.9
        limit: 1.0
        learnable: true
    learning_rate: 0.04
    network_rate: 0.005
    denoiser_share: 0.0
    bfloat16: false
    train_luma: true
    loss: psnr
data:
  pattern: '*'
  blurs:
  - gaussian
  - disk
  kernel_size:
  - 15
  - 19
  noise: poisson
  sigma:
  - 0.003
  - 0.05
  photons:
  - 25000.0
  - 40000.0
  crop: 48
  turn: true
  batch_size: 2
  batches: 4
  validation_share: 0.1
  validation_batches: 2
  workers: 0
  seed: 0
  colour: false
  sharp: true
  round_like_files: false
  unrounded_share: 0.0
  grain: 0.0
  camera_share: 0.0
output: run
overwrite: false
