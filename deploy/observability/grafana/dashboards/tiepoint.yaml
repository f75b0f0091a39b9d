apiVersion: 1
providers:
  - {name: Tiepoint, type: file, options: {path: /etc/grafana/provisioning/dashboards}}
