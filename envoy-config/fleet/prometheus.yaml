# Scrapes the fleet: prometheus --config.file envoy-config/fleet/prometheus.yaml
global:
  scrape_interval: 15s
rule_files:
  - ../../deploy/prometheus/alerts.yaml
scrape_configs:
  - job_name: tokenweir-envoy
    metrics_path: /stats/prometheus
    static_configs:
      - targets: ["127.0.0.1:9911", "127.0.0.1:9912"]
  - job_name: tokenweir-quota-service
    static_configs:
      - targets: ["127.0.0.1:8082"]
  # redis_exporter.
  - job_name: tokenweir-redis
    static_configs:
      - targets: ["127.0.0.1:9121"]
