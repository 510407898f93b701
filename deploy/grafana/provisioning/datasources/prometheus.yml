apiVersion: 1
datasources:
  - name: Prometheus
    uid: prometheus
    type: prometheus
    access: proxy
    url: http://prometheus:9090
    isDefault: true
    jsonData:
      # Longer than the scrape interval, so that $__rate_interval is a steady 20 s.
      timeInterval: 5s
