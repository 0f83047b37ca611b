#!/usr/bin/env bash
# Builds a release archive for this Linux machine's architecture, with a checksum beside it, and prints its path.
#
# Usage: deploy/release.sh [FOLDER]    [default: dist in Cargo's target folder]
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
# Relative paths mean the caller's folder, which is about to be left.
target_dir=$(realpath --canonicalize-missing "${CARGO_TARGET_DIR:-$root/target}")
out=$(realpath --canonicalize-missing "${1:-$target_dir/dist}")
cd "$root"

# Named one by one, so that a token made while trying the examples cannot be shipped.
contents=(README.md CONTRIBUTING.md docs proto deploy/{alerts.yml,alerts.test.yml,check-install.sh,tallyline.toml}
    deploy/tallyline-{coordinator,player}.service deploy/{caddy/Caddyfile,envoy/{envoy,rules}.yaml,nginx/{coordinator,quota}.conf}
    deploy/kubernetes/{application.yaml,coordinator.yaml,kustomization.yaml,tallyline.toml})
for path in "${contents[@]}"; do
    [[ -e $path ]] || { echo "release.sh: $path is missing" >&2 && exit 1; }
done

deploy/build-static.sh --target-dir "$target_dir"
binary=$target_dir/release/tallyline

version=$("$binary" --version)
name=tallyline-${version##* }-$(rustc --print host-tuple)
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT

mkdir -p "$stage/$name/completions" "$out"
cp "$binary" "$stage/$name"
cp --recursive --parents "${contents[@]}" "$stage/$name"
"$binary" completions bash >"$stage/$name/completions/tallyline.bash"
"$binary" completions fish >"$stage/$name/completions/tallyline.fish"
"$binary" completions zsh >"$stage/$name/completions/_tallyline"

cd "$out"
tar --create --gzip --file "$name.tar.gz" --sort name --owner 0 --group 0 --numeric-owner --mode u=rwX,go=rX \
    --directory "$stage" "$name"
sha256sum "$name.tar.gz" >"$name.tar.gz.sha256"
echo "$out/$name.tar.gz"
