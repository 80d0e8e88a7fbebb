//! The pairs of functions that give the size of some bytes, and copy a part of them.

use super::api::{Api, Result};
use super::execution::{Execution, ExecutionInput};

/// For bytes that are part of an execution's input.
macro_rules! given {
    ($($size:ident, $copy:ident: $blob:expr;)*) => {$(
        pub fn $size(&mut self) -> Result<u64> {
            let blob: fn(&ExecutionInput) -> &[u8] = $blob;
            Ok(blob(self.input()).len() as u64)
        }

        pub fn $copy(&mut self, dst: u64, offset: u64, size: u64) -> Result {
            let blob: fn(&ExecutionInput) -> &[u8] = $blob;
            self.copy_out((dst, offset, size), |Execution { input, .. }| blob(input))
        }
    )*};
}

/// For bytes that a method looks up, which may charge or trap.
macro_rules! looked_up {
    ($($size:ident, $copy:ident: $method:ident($($key:ident),*);)*) => {$(
        pub fn $size(&mut self, $($key: u64),*) -> Result<u64> {
            Ok(self.$method($($key),*)?.len() as u64)
        }

        pub fn $copy(&mut self, $($key: u64,)* dst: u64, offset: u64, size: u64) -> Result {
            let blob = self.$method($($key),*)?;
            self.copy_bytes((dst, offset, size), blob.as_ref())
        }
    )*};
}

impl Api<'_> {
    given! {
        msg_arg_data_size, msg_arg_data_copy: |it| &it.arg;
        msg_caller_size, msg_caller_copy: |it| it.caller.as_slice();
        // No call carries information about its sender.
        msg_caller_info_data_size, msg_caller_info_data_copy: |_| &[];
        msg_caller_info_signer_size, msg_caller_info_signer_copy: |_| &[];
        msg_reject_msg_size, msg_reject_msg_copy:
            |it| it.reject.as_ref().map_or(&[], |reject| reject.message().as_bytes());
        msg_method_name_size, msg_method_name_copy: |it| it.method.as_bytes();
        canister_self_size, canister_self_copy: |it| it.canister.id.as_slice();
        root_key_size, root_key_copy: |it| it.root_key.shown();
    }

    looked_up! {
        env_var_name_size, env_var_name_copy: env_var_name(index);
        env_var_value_size, env_var_value_copy: env_var_value(name, name_size);
        subnet_self_size, subnet_self_copy: subnet();
        data_certificate_size, data_certificate_copy: certificate();
    }
}
