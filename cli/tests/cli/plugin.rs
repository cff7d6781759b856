//! Tests the binary under the name that makes it a kubectl plugin.

use std::os::unix::process::CommandExt;
use std::process::Command;

#[track_caller]
fn check(program: &str, arguments: &[&str], expected: &str) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_leafward"));
    let output = command.arg0(program).args(arguments).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(text.contains(expected), "{text}");
}

#[test]
fn it_names_itself_as_the_user_calls_it() {
    let plugin = "/usr/local/bin/kubectl-leafward";
    check("leafward", &["--help"], "Usage: leafward <COMMAND>");
    check(plugin, &["--help"], "Usage: kubectl leafward <COMMAND>");
    check(plugin, &["status"], "Usage: kubectl leafward status");
    check(plugin, &["completions", "zsh"], "#compdef kubectl-leafward");
    check("leafward", &["completions", "zsh"], "#compdef leafward");
}

#[test]
fn bash_completes_the_flags_of_the_plugin() {
    let script = r#"
        eval "$(exec -a kubectl-leafward "$0" completions bash)"
        COMP_WORDS=(kubectl-leafward status --con) COMP_CWORD=2
        _kubectl__leafward kubectl-leafward --con status
        echo "${COMPREPLY[@]}"
    "#;
    let arguments = ["-c", script, env!("CARGO_BIN_EXE_leafward")];
    let output = Command::new("bash").args(arguments).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "--context\n");
}
