# shellcheck shell=bash
# The release that wrote format 1, out of the project's history.

released_commit=552cd9c14cfd4022bf196bd232e9d10dcb99e1c9

# Puts its source into a directory, in place of what was there.
check_out_released() {
    # A shallow clone lacks it.
    git cat-file -e "$released_commit" 2>/dev/null || git fetch --quiet --no-tags origin "$released_commit"
    rm -rf "$1"
    mkdir -p "$1"
    git archive "$released_commit" | tar --extract --touch --directory "$1"
}
