# Register https://localhost:8443/.pomerium/oauth2/callback at the provider.
address: ":8443"
idp_provider: oidc
idp_provider_url: https://idp.example.com
idp_client_id: limen

routes:
  - from: https://localhost:8443
    to: http://app
    pass_identity_headers: true
    allowed_domains: [example.com]
