;; Takes as much time or memory as its argument says, which is a little-endian 64-bit number.
(module
  (import "ic0" "msg_arg_data_copy" (func $arg_copy (param i32 i32 i32)))
  (import "ic0" "msg_reply_data_append" (func $append (param i32 i32)))
  (import "ic0" "msg_reply" (func $reply))
  (memory 1)
  (global $total (mut i64) (i64.const 0))
  (global $beat_turns (mut i64) (i64.const 0))

  (func $arg (result i64)
    (call $arg_copy (i32.const 0) (i32.const 0) (i32.const 8))
    (i64.load (i32.const 0)))
  (func $total (export "canister_query total")
    (i64.store (i32.const 0) (global.get $total))
    (call $append (i32.const 0) (i32.const 8))
    (call $reply))
  ;; Each load waits for the one before, so instructions run out slowly.
  (func $crawl (param $turns i64) (local $at i32)
    (loop
      local.get $at
      i32.load offset=512 i32.load offset=512 i32.load offset=512 i32.load offset=512
      i32.load offset=512 i32.load offset=512 i32.load offset=512 i32.load offset=512
      local.set $at
      (br_if 0 (i64.gt_s (local.tee $turns (i64.sub (local.get $turns) (i64.const 1))) (i64.const 0)))))

  (func (export "canister_update work")
    (call $crawl (call $arg))
    (global.set $total (i64.add (global.get $total) (i64.const 1)))
    (call $total))
  (func (export "canister_update work_in_heartbeat") (global.set $beat_turns (call $arg)) (call $reply))
  (func (export "canister_heartbeat") (call $crawl (global.get $beat_turns)))
  ;; In Wasm pages.
  (func (export "canister_update fill") (local $pages i32)
    (local.set $pages (i32.wrap_i64 (call $arg)))
    (memory.fill
      (i32.shl (memory.grow (local.get $pages)) (i32.const 16))
      (i32.const 1)
      (i32.shl (local.get $pages) (i32.const 16)))
    (call $reply)))
