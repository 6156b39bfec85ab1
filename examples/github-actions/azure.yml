# Signs a release with Azure Key Vault or Artifact Signing. GitHub's OIDC token logs in, so no secret is stored.
#
# Variables of the environment "release":
#   KEYHINGE_KEY     azurekms://VAULT.vault.azure.net/release?credential=cli&certificate=signing/chain.pem
#                    or artifactsigning://REGION.codesigning.azure.net/ACCOUNT/PROFILE?credential=cli
#   AZURE_CLIENT_ID  an application with a federated credential for this environment, which may use the key
#   AZURE_TENANT_ID  its tenant
name: Release
on:
  push:
    tags: ["v*"]

jobs:
  release:
    runs-on: ubuntu-latest
    environment: release
    permissions:
      contents: read
      id-token: write
    env:
      KEYHINGE_KEY: ${{ vars.KEYHINGE_KEY }}
      TIMESTAMP_URL: http://timestamp.digicert.com
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 24
      # devDependencies holds keyhinge, @azure/identity, and for Key Vault @azure/keyvault-keys.
      - run: npm ci && npm run build
      - uses: azure/login@v2
        with:
          client-id: ${{ vars.AZURE_CLIENT_ID }}
          tenant-id: ${{ vars.AZURE_TENANT_ID }}
          allow-no-subscriptions: true
      - run: npx --no keyhinge sign --format authenticode --timestamp "$TIMESTAMP_URL" dist/*.exe dist/*.msi
      - run: npx --no keyhinge verify --format authenticode dist/*.exe dist/*.msi
      - uses: actions/upload-artifact@v4
        with:
          name: release
          path: dist
