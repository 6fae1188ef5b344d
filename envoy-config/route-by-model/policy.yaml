# Two model servers behind one address, each with a daily budget for every tenant.
apiVersion: aigateway.envoyproxy.io/v1beta1
kind: AIGatewayRoute
metadata:
  name: models
spec:
  parentRefs:
    - group: gateway.networking.k8s.io
      kind: Gateway
      name: llm
  rules:
    - matches:
        - headers:
            - name: x-ai-eg-model
              value: llama-3.3-70b
      backendRefs:
        - name: llama
    - matches:
        - headers:
            - name: x-ai-eg-model
              value: qwen3-32b
      backendRefs:
        - name: qwen
---
apiVersion: aigateway.envoyproxy.io/v1alpha1
kind: QuotaPolicy
metadata:
  name: llama
spec:
  targetRefs:
    - group: aigateway.envoyproxy.io
      kind: AIServiceBackend
      name: llama
  perModelQuotas:
    - modelName: llama-3.3-70b
      quota:
        costExpression: input_tokens + output_tokens * 4u
        bucketRules:
          - clientSelectors:
              - headers:
                  - name: x-tenant-id
                    type: Distinct
            quota:
              limit: 100000
              duration: 1d
---
apiVersion: aigateway.envoyproxy.io/v1alpha1
kind: QuotaPolicy
metadata:
  name: qwen
spec:
  targetRefs:
    - group: aigateway.envoyproxy.io
      kind: AIServiceBackend
      name: qwen
  perModelQuotas:
    - modelName: qwen3-32b
      quota:
        bucketRules:
          - clientSelectors:
              - headers:
                  - name: x-tenant-id
                    type: Distinct
            quota:
              limit: 500000
              duration: 1d
