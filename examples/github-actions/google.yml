# Signs a release with Google Cloud KMS. GitHub's OIDC token logs in, so no secret is stored.
#
# Variables of the environment "release":
#   KEYHINGE_KEY       gcpkms://projects/P/locations/L/keyRings/R/cryptoKeys/release/cryptoKeyVersions/1?certificate=signing/chain.pem
#   IDENTITY_PROVIDER  projects/NUMBER/locations/global/workloadIdentityPools/POOL/providers/PROVIDER
#   SERVICE_ACCOUNT    the address of an account that the pool may act as, and that may use the key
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
      # devDependencies holds keyhinge and @google-cloud/kms.
      - run: npm ci && npm run build
      - uses: google-github-actions/auth@v2
        with:
          workload_identity_provider: ${{ vars.IDENTITY_PROVIDER }}
          service_account: ${{ vars.SERVICE_ACCOUNT }}
      - run: npx --no keyhinge sign --format authenticode --timestamp "$TIMESTAMP_URL" dist/*.exe dist/*.msi
      - run: npx --no keyhinge verify --format authenticode dist/*.exe dist/*.msi
      - uses: actions/upload-artifact@v4
        with:
          name: release
          path: dist
