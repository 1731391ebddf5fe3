apiVersion: 1
providers:
  - name: fecd
    type: file
    options:
      path: /etc/grafana/dashboards
