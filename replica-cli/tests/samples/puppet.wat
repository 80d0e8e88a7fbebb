;; A web canister whose replies a test sets. The first byte of the argument of `set` chooses one:
;; 0 for `http_request`, 1 for `http_request_update`, and from 2 on for `chunk`, whose argument's last
;; byte chooses again. A method whose reply is not set traps with its argument.
(module
  (import "ic0" "msg_arg_data_size" (func $arg_size (result i32)))
  (import "ic0" "msg_arg_data_copy" (func $arg_copy (param i32 i32 i32)))
  (import "ic0" "msg_reply_data_append" (func $append (param i32 i32)))
  (import "ic0" "msg_reply" (func $reply))
  (import "ic0" "trap" (func $trap (param i32 i32)))
  (memory 256)

  (func $byte (param $at i32) (result i32)
    (call $arg_copy (i32.const 0) (local.get $at) (i32.const 1))
    (i32.load8_u (i32.const 0)))
  ;; A slot has a length and then the reply.
  (func $slot (param i32) (result i32)
    (i32.mul (i32.add (local.get 0) (i32.const 1)) (i32.const 0x210000)))
  (func $play (param $slot i32)
    (local.set $slot (call $slot (local.get $slot)))
    (if (i32.eqz (i32.load (local.get $slot))) (then
      (call $arg_copy (i32.const 0) (i32.const 0) (call $arg_size))
      (call $trap (i32.const 0) (call $arg_size))))
    (call $append (i32.add (local.get $slot) (i32.const 4)) (i32.load (local.get $slot)))
    (call $reply))

  (func (export "canister_update set") (local $slot i32) (local $length i32)
    (local.set $slot (call $slot (call $byte (i32.const 0))))
    (local.set $length (i32.sub (call $arg_size) (i32.const 1)))
    (i32.store (local.get $slot) (local.get $length))
    (call $arg_copy (i32.add (local.get $slot) (i32.const 4)) (i32.const 1) (local.get $length))
    (call $reply))
  (func (export "canister_query http_request") (call $play (i32.const 0)))
  (func (export "canister_update http_request_update") (call $play (i32.const 1)))
  (func (export "canister_query chunk")
    (call $play (call $byte (i32.sub (call $arg_size) (i32.const 1))))))
