# A GitHub Actions workflow for the repository that holds your policies, in policies/. Copy it to
# .github/workflows/, and set the repository variables TOKENWEIR_GIT (the URL that you clone
# Tokenweir from) and TOKENWEIR_REV (the commit that your gateways run).
name: Check policies
on: [pull_request]
permissions:
  contents: read
jobs:
  check:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - id: cache
        uses: actions/cache@v4
        with:
          path: ~/.cargo/bin/policy-compiler
          key: policy-compiler-${{ vars.TOKENWEIR_REV }}
      - name: Install
        if: steps.cache.outputs.cache-hit != 'true'
        env:
          GIT: ${{ vars.TOKENWEIR_GIT }}
          REV: ${{ vars.TOKENWEIR_REV }}
        run: cargo install --locked --git "$GIT" --rev "$REV" policy-compiler
      - name: Check
        run: policy-compiler check policies --store quota-service --deny-warnings --format github
