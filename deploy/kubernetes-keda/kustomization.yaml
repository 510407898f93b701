# The same cluster, with KEDA sizing the app from zero up. See docs/guides/containers.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - ../kubernetes # or ../kubernetes-no-sidecars
  - scaled-object.yaml

patches:
  - target: {kind: Deployment, name: jiq-dispatcher}
    path: dispatcher.yaml
  # Otherwise each `kubectl apply` would undo the scaler's work.
  - target: {kind: Deployment, name: jiq-app}
    patch: "- {op: remove, path: /spec/replicas}"

labels:
  - pairs:
      app.kubernetes.io/part-of: jiq
