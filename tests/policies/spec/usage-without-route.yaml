# No route defines the cost key, so it has its conventional meaning.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: BackendTrafficPolicy
metadata:
  name: without-route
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
              metadata: { namespace: io.envoy.ai_gateway, key: llm_total_token }
        - clientSelectors:
            - headers:
                - { name: x-user-id, type: Distinct }
                - { name: x-ai-eg-model, type: Exact, value: gpt-3.5-turbo }
          limit: { requests: 5000, unit: Hour }
          cost:
            request: { from: Number, number: 0 }
            response:
              from: Metadata
              metadata: { namespace: io.envoy.ai_gateway, key: llm_total_token }
