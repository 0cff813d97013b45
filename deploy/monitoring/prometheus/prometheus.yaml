global:
  # Short, because workers are scaled on what is scraped.
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [rules.yaml]

# Each name has an address for every container, in Compose and behind a headless Service alike.
scrape_configs:
  - job_name: thresher-coordinator
    dns_sd_configs:
      - { names: [coordinator], type: A, port: 9464, refresh_interval: 10s }
      - { names: [coordinator], type: AAAA, port: 9464, refresh_interval: 10s }
  - job_name: thresher-worker
    dns_sd_configs:
      - { names: [worker], type: A, port: 9464, refresh_interval: 10s }
      - { names: [worker], type: AAAA, port: 9464, refresh_interval: 10s }
