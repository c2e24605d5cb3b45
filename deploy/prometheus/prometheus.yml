global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The dashboard and the alerts find the workers by this job's name.
  - job_name: stream-matcher
    static_configs:
      - targets: ["worker-1:6066", "worker-2:6066"]
  - job_name: stream-matcher-planner
    static_configs:
      - targets: ["planner:6067"]
