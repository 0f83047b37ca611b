#!/bin/sh
# Builds release/tallyline in Cargo's target folder, linked statically, for the image and for the release archive.
#
# Usage: deploy/build-static.sh [CARGO ARGUMENT...]
#
# Only the final link is static, so the dependencies of an ordinary release build serve here too.
exec cargo rustc --release --locked --package tallyline --bin tallyline "$@" -- -C target-feature=+crt-static
