# Envoy on port 8080, in front of an application on port 8000, with a quota for each API key.
static_resources:
  listeners:
    - address:
        socket_address: {address: 127.0.0.1, port_value: 8080}
      filter_chains:
        - filters:
            - name: http
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: edge
                # Otherwise //chat, /%63hat and /a/../chat miss the route for /chat, and its budget.
                normalize_path: true
                merge_slashes: true
                path_with_escaped_slashes_action: UNESCAPE_AND_REDIRECT
                http_filters:
                  - name: quota
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
                      domain: edge
                      # By default Envoy waits 20 ms, and then lets the request through uncounted.
                      timeout: 5s
                      failure_mode_deny: true
                      status_on_error: {code: ServiceUnavailable}
                      enable_x_ratelimit_headers: DRAFT_VERSION_03
                      rate_limit_service:
                        transport_api_version: V3
                        grpc_service:
                          envoy_grpc: {cluster_name: tallyline}
                          # For a player with --client-token-file:
                          # initial_metadata: [{key: authorization, value: Bearer TOKEN}]
                  - name: router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                route_config:
                  virtual_hosts:
                    - name: api
                      domains: ["*"]
                      # Of two keys the first is counted, so the application gets only that.
                      request_headers_to_add:
                        - header: {key: x-api-key, value: "%REQ(x-api-key)%"}
                          append_action: OVERWRITE_IF_EXISTS_OR_ADD
                          keep_empty_value: true
                      routes:
                        - match:
                            prefix: /chat
                            # Many applications take /CHAT for /chat.
                            case_sensitive: false
                            # Envoy does not limit a request that lacks the header.
                            headers: &has_key
                              - name: x-api-key
                                string_match: {safe_regex: {regex: "[A-Za-z0-9_.-]+"}}
                          # By default Envoy cuts an answer after 15 s. It still cuts one that is silent for 5 minutes.
                          route: &to_application {cluster: application, timeout: 0s}
                          typed_per_filter_config: &budget
                            quota:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute
                              rate_limits:
                                - actions: &key
                                    - request_headers: {header_name: x-api-key, descriptor_key: api_key}
                                # Before the request, a cost of 0 asks whether any tokens are left.
                                - actions: &tokens
                                    - request_headers: {header_name: x-api-key, descriptor_key: tokens}
                                  hits_addend: {number: 0}
                                # After the response, its header says what it cost.
                                - actions: *tokens
                                  hits_addend: {format: "%RESP(x-tokens)%"}
                                  apply_on_stream_done: true
                        # Servlet containers drop what follows a semicolon in a segment, so /;a/chat is /chat to them.
                        - match:
                            safe_regex: {regex: '(?i)\C*;\C*/chat\C*'}
                            headers: *has_key
                          route: *to_application
                          typed_per_filter_config: *budget
                        - match: {prefix: /, headers: *has_key}
                          route:
                            cluster: application
                            timeout: 0s
                            rate_limits:
                              - actions: *key
                        - match: {prefix: /}
                          direct_response: {status: 401}

  clusters:
    - name: tallyline
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: {http2_protocol_options: {}}
      load_assignment:
        cluster_name: tallyline
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 7401}}}
    - name: application
      load_assignment:
        cluster_name: application
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8000}}}
