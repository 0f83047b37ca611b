# For `tallyline coordinator --envoy-rules`, in the format of envoyproxy/ratelimit.
domain: edge
descriptors:
  # Each API key gets a tracker of its own, such as edge,api_key:alice.
  - key: api_key
    rate_limit:
      unit: month
      requests_per_unit: 1000

  # A budget of tokens, which the upstream reports after each response.
  - key: tokens
    record: true
    rate_limit:
      unit: day
      requests_per_unit: 100000
