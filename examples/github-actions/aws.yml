# Signs a release with AWS KMS. GitHub's OIDC token logs in, so no secret is stored.
#
# Variables of the environment "release":
#   KEYHINGE_KEY  awskms:///alias/release?certificate=signing/chain.pem
#   AWS_ROLE      the ARN of a role that trusts this environment, and may use the key
#   AWS_REGION    the key's region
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
      # devDependencies holds keyhinge and @aws-sdk/client-kms.
      - run: npm ci && npm run build
      - uses: aws-actions/configure-aws-credentials@v4
        with:
          role-to-assume: ${{ vars.AWS_ROLE }}
          aws-region: ${{ vars.AWS_REGION }}
      - run: npx --no keyhinge sign --format authenticode --timestamp "$TIMESTAMP_URL" dist/*.exe dist/*.msi
      - run: npx --no keyhinge verify --format authenticode dist/*.exe dist/*.msi
      - uses: actions/upload-artifact@v4
        with:
          name: release
          path: dist
