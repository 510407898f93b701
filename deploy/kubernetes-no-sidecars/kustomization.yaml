# The same cluster with no jiq in the app's pods. See docs/guides/containers.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - ../kubernetes
  - app-service.yaml

patches:
  - path: app.yaml
  - path: network-policy.yaml
  - target: {kind: Deployment, name: jiq-dispatcher}
    path: dispatcher.yaml

labels:
  - pairs:
      app.kubernetes.io/part-of: jiq

# The image of the example app. The dispatchers' is named in ../kubernetes.
images:
  - name: jiq
    newName: localhost/jiq
    newTag: 0.3.0
