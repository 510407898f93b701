# See docs/guides/containers.md. The Secret `jiq` is made by hand, so that it is never committed.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - dispatcher.yaml
  - app.yaml
  - network-policy.yaml

labels:
  - includeTemplates: true
    pairs:
      app.kubernetes.io/part-of: jiq

images:
  - name: jiq
    newName: localhost/jiq # no image is published: build the Dockerfile, and name it here
    newTag: 0.3.0
