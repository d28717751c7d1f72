# For teams with their own Prefect server and workers: copy this file, set the paths, and run `prefect deploy --all`.
# Graduant must be installed where the workers run. See docs/operations.md.
name: graduant
pull: []

deployments:
  - name: monthly-study
    entrypoint: graduant.flows.scheduled.scheduled_study
    parameters:
      # As the worker sees them. The home must be on a disk that outlives the worker's runs.
      study: /srv/graduant/study.yaml
      home: /srv/graduant/home
      # The worker's environment variable with the address that hears of failures.
      webhook_env: GRADUANT_WEBHOOK
    schedules:
      - cron: 0 6 1 * *
        timezone: Europe/London
    concurrency_limit: 1
    work_pool:
      name: graduant
      job_variables:
        env:
          DO_NOT_TRACK: "1"
          GX_ANALYTICS_ENABLED: "false"
          PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY: "false"
          # Sums split over threads round differently, so reruns elsewhere would not be identical.
          OMP_NUM_THREADS: "1"
          OPENBLAS_NUM_THREADS: "1"
          MKL_NUM_THREADS: "1"
          VECLIB_MAXIMUM_THREADS: "1"
