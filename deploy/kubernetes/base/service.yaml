apiVersion: v1
kind: Service
metadata:
  name: quota-service
spec:
  selector:
    app.kubernetes.io/name: quota-service
  ports:
    - name: grpc
      port: 8081
      targetPort: grpc
      appProtocol: kubernetes.io/h2c
    - name: admin
      port: 8082
      targetPort: admin
