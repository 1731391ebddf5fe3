global:
  scrape_interval: 2s
  evaluation_interval: 2s

rule_files: [recording.yml, alerts.yml]

scrape_configs:
  - job_name: fecd
    static_configs:
      - targets: ["sender:9464", "proxy:9464", "receiver:9464"]
      # This one is meant to fail. The alerts pass over receivers with this label.
      - targets: ["receiver-no-repair:9464"]
        labels: {baseline: "true"}
    relabel_configs:
      - source_labels: [__address__]
        regex: "(.+):9464"
        target_label: instance
