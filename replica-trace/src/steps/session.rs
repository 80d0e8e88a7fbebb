//! What a trace's earlier steps mean for its later ones.

use std::collections::HashMap;
use std::rc::Rc;

use anyhow::Result;
use candid::Principal;
use host_runtime::{Module, Replica};

use super::action::{Action, Effect};
use super::files::Files;
use super::names::Names;
use crate::interface::Interface;
use crate::project;

pub struct Session {
    pub(super) files: Files,
    pub(super) names: Names,
    /// From a step's `candid`. It lasts until a module brings its own.
    pub(super) given: HashMap<Principal, Rc<Interface>>,
    /// From metadata. Canisters can install code too, so the module is checked at each use.
    embedded: HashMap<Principal, (Module, Rc<Interface>)>,
}

impl Session {
    pub fn new(files: Files) -> Self {
        let management = Rc::new(Interface::of_management_canister());
        let given = HashMap::from([(Principal::management_canister(), management)]);
        Self { files, names: Names::default(), given, embedded: HashMap::new() }
    }

    /// Takes note of an action that has been applied.
    pub fn record(&mut self, action: &Action, effect: &Effect) {
        match (action, effect) {
            (Action::Install(code), Effect::Installed(id)) => {
                if code.target.is_new() {
                    self.names.installed(&code.name, *id);
                }
                match &code.given_interface {
                    Some(interface) => self.given.insert(*id, Rc::clone(interface)),
                    None => self.given.remove(id),
                };
            }
            (Action::Delete(id), Effect::Done) => {
                self.given.remove(id);
                self.embedded.remove(id);
            }
            _ => {}
        }
    }

    /// The canister with this name in the trace or in its project, or with this id.
    pub fn canister(&self, name: &str, replica: &Replica) -> Result<Principal> {
        self.names
            .canister(name)
            .or_else(|error| project::canister(&replica.snapshot(), name).ok_or(error))
    }

    /// A canister's name in the trace or in its project, or else its id.
    pub fn name(&self, id: Principal, replica: &Replica) -> String {
        let state = replica.snapshot();
        // A second deployment can have left two canisters with one name.
        let is_its_own = |name: &&str| self.canister(name, replica).is_ok_and(|it| it == id);
        let name = self
            .names
            .names
            .get(&id)
            .map(String::as_str)
            .or_else(|| project::name(&state, id).filter(is_its_own));
        name.map_or_else(|| id.to_text(), str::to_owned)
    }

    pub(super) fn interface(&mut self, id: Principal, replica: &Replica) -> Result<Rc<Interface>> {
        if let Some(given) = self.given.get(&id) {
            return Ok(Rc::clone(given));
        }
        let Some(module) = replica.module(id) else { return Ok(Rc::default()) };
        if let Some((known, interface)) = self.embedded.get(&id)
            && std::ptr::eq(known.bytes(), module.bytes())
        {
            return Ok(Rc::clone(interface));
        }
        let interface = Rc::new(Interface::of_module(&module)?);
        self.embedded.insert(id, (module, Rc::clone(&interface)));
        Ok(interface)
    }
}
