extensionProviders:
  - name: limen-docs
    envoyExtAuthzGrpc:
      service: docs/limen-docs.local
      port: 9191
      timeout: 10s
      failOpen: false
      statusOnError: "503"
