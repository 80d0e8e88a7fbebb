;; Counts how often each number was written, so that a lost or repeated update shows.
;; Arguments and replies are little-endian 64-bit numbers. The counts are bytes from 65536 on.
(module
  (import "ic0" "msg_arg_data_copy" (func $arg_copy (param i32 i32 i32)))
  (import "ic0" "msg_caller_size" (func $caller_size (result i32)))
  (import "ic0" "msg_caller_copy" (func $caller_copy (param i32 i32 i32)))
  (import "ic0" "msg_reply_data_append" (func $append (param i32 i32)))
  (import "ic0" "msg_reply" (func $reply))
  (import "ic0" "time" (func $time (result i64)))
  (import "ic0" "debug_print" (func $print (param i32 i32)))
  (memory 40)
  (data (i32.const 100) "one\ntwo\1b[31m")
  (global $total (mut i64) (i64.const 0))
  (global $order (mut i64) (i64.const 0))

  (func $arg (result i64)
    (call $arg_copy (i32.const 0) (i32.const 0) (i32.const 8))
    (i64.load (i32.const 0)))
  (func $answer (param i64)
    (i64.store (i32.const 0) (local.get 0))
    (call $append (i32.const 0) (i32.const 8))
    (call $reply))

  (func (export "canister_update write") (local $at i32)
    (local.set $at (i32.wrap_i64 (call $arg)))
    (i32.store8 offset=65536 (local.get $at)
      (i32.add (i32.load8_u offset=65536 (local.get $at)) (i32.const 1)))
    (global.set $order (i64.add (i64.mul (global.get $order) (i64.const 31)) (call $arg)))
    (global.set $total (i64.add (global.get $total) (i64.const 1)))
    (call $answer (global.get $total)))
  (func (export "canister_update idle") (call $reply))
  (func (export "canister_update fail") unreachable)

  (func (export "canister_query total") (call $answer (global.get $total)))
  (func (export "canister_query order") (call $answer (global.get $order)))
  (func (export "canister_query now") (call $answer (call $time)))
  ;; The first so many counts.
  (func (export "canister_query counts")
    (call $append (i32.const 65536) (i32.wrap_i64 (call $arg)))
    (call $reply))
  (func (export "canister_query whoami")
    (call $caller_copy (i32.const 0) (i32.const 0) (call $caller_size))
    (call $append (i32.const 0) (call $caller_size))
    (call $reply))
  (func (export "canister_query spin") (loop (br 0)))
  ;; Each load waits for the one before, so it takes many times as long to run out of instructions.
  (func (export "canister_query crawl") (local $at i32)
    (loop
      local.get $at
      i32.load offset=512 i32.load offset=512 i32.load offset=512 i32.load offset=512
      i32.load offset=512 i32.load offset=512 i32.load offset=512 i32.load offset=512
      local.tee $at
      i32.eqz
      br_if 0))
  (func (export "canister_query shout") (call $print (i32.const 100) (i32.const 12)) (call $reply))

  (@custom "icp:public greeting" "hello")
  (@custom "icp:private plan" "secret"))
