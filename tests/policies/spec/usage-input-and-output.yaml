# Separate budgets for input and output.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: BackendTrafficPolicy
metadata:
  name: input-and-output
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
              metadata: { namespace: io.envoy.ai_gateway, key: llm_input_token }
        - clientSelectors:
            - headers:
                - { name: x-user-id, type: Distinct }
                - { name: x-ai-eg-model, type: Exact, value: gpt-4 }
          limit: { requests: 500, unit: Hour }
          cost:
            request: { from: Number, number: 0 }
            response:
              from: Metadata
              metadata: { namespace: io.envoy.ai_gateway, key: llm_output_token }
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
    - { metadataKey: llm_input_token, type: InputToken }
    - { metadataKey: llm_output_token, type: OutputToken }
    - { metadataKey: llm_total_token, type: TotalToken }
