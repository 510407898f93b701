apiVersion: 1
providers:
  - name: jiq
    type: file
    options:
      path: /etc/grafana/dashboards
