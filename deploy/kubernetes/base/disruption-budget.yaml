apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: quota-service
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: quota-service
