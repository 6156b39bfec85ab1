// No test may pick up a developer's credentials, proxy or configuration, or probe a metadata address.
const AMBIENT = /^(KEYHINGE_(?!TEST_)|AWS_|AZURE_|GOOGLE_|GCLOUD_|VAULT_|BAO_|(HTTPS?|NO|ALL|GRPC)_PROXY$)/i;
for (const name of Object.keys(process.env)) if (AMBIENT.test(name)) delete process.env[name];
process.env.AWS_EC2_METADATA_DISABLED = "true";
process.env.METADATA_SERVER_DETECTION = "none";
// Azure has no switch for its probe, so a test that forgets its credential gets a chain without one.
process.env.AZURE_TOKEN_CREDENTIALS = "EnvironmentCredential";
