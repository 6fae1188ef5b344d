# quota-service and one Redis on a volume, without fail-over.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: tokenweir
resources:
  - ../base
  - redis.yaml
