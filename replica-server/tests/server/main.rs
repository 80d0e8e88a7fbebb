//! Tests of a server that runs in this process. Those that need a signal, a crash or its standard
//! error are with the `replica` command.

mod access;
mod agents;
mod authentication;
mod conformance;
mod gateway;
mod json;
mod limits;
mod printing;
mod served;
mod sign_in;
mod support;
