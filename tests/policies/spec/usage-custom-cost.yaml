# A cost that mixes whole numbers and fractions.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: BackendTrafficPolicy
metadata:
  name: custom-cost
  namespace: default
spec:
  targetRefs:
    - group: gateway.networking.k8s.io
      kind: Gateway
      name: ai-gateway
  rateLimit:
    type: Global
    global:
      rules:
        - clientSelectors:
            - headers:
                - { name: x-user-id, type: Distinct }
                - { name: x-ai-eg-model, type: Exact, value: gpt-4 }
          limit: { requests: 1000, unit: Hour }
          cost:
            request: { from: Number, number: 0 }
            response:
              from: Metadata
              metadata: { namespace: io.envoy.ai_gateway, key: custom_cost }
---
apiVersion: aigateway.envoyproxy.io/v1alpha1
kind: AIGatewayRoute
metadata:
  name: llm-route
  namespace: default
spec:
  parentRefs:
    - { group: gateway.networking.k8s.io, kind: Gateway, name: ai-gateway }
  rules:
    - backendRefs:
        - name: my-backend
  llmRequestCosts:
    - metadataKey: custom_cost
      type: CEL
      cel: input_tokens * 0.5 + output_tokens * 1.5
