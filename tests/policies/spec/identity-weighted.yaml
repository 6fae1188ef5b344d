# Output counts three times.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: BackendTrafficPolicy
metadata:
  name: weighted
  namespace: maas
spec:
  targetRefs:
    - group: gateway.networking.k8s.io
      kind: HTTPRoute
      name: llm-route
  rateLimit:
    type: Global
    global:
      rules:
        - clientSelectors:
            - headers:
                - { name: x-user-id, type: Distinct }
                - { name: x-ai-eg-model, type: Exact, value: my-llm }
          limit: { requests: 200000, unit: Hour }
          cost:
            request: { from: Number, number: 0 }
            response:
              from: Metadata
              metadata: { namespace: io.envoy.ai_gateway, key: llm_weighted_cost }
---
apiVersion: aigateway.envoyproxy.io/v1alpha1
kind: AIGatewayRoute
metadata:
  name: llm-route
  namespace: maas
spec:
  parentRefs:
    - { group: gateway.networking.k8s.io, kind: Gateway, name: ai-gateway }
  rules:
    - backendRefs:
        - name: my-backend
  llmRequestCosts:
    - metadataKey: llm_weighted_cost
      type: CEL
      cel: input_tokens + output_tokens * 3
