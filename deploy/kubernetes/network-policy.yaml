# A second line behind the secret: only dispatchers, and pods labelled as workers, reach a
# control port, and only dispatchers reach a worker.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: jiq-dispatcher
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: jiq-dispatcher}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: http}]
    - ports: [{port: admin}]
      from: [{namespaceSelector: {}}] # any pod, for Prometheus; narrow it to its namespace
    - ports: [{port: control}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: jiq-dispatcher}
        - podSelector:
            matchLabels: {jiq-worker: "true"}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: jiq-worker
spec:
  podSelector:
    matchLabels: {jiq-worker: "true"}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: admin}]
      from: [{namespaceSelector: {}}]
    - ports: [{port: worker}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: jiq-dispatcher}
