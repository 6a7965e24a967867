;; This asset extension refuses any order whose quantity is over 1,000,000,000 base atoms.
;; docs/extensions.md has the calling convention.
(module
  (memory (export "memory") 1)
  (global $cap i64 (i64.const 1_000_000_000))

  ;; These 8 bytes precede the quantity's digits. No name can hold a quote, so they occur only there.
  (data (i32.const 0) "ntity\":\"")

  ;; Each call has a fresh instance, so the request can always go at the same address.
  (func (export "allocate") (param $length i32) (result i32)
    (i32.const 8))

  (func (export "place_order") (param $at i32) (param $length i32) (result i32)
    (local $byte i64)
    (local $quantity i64)

    (loop $search
      (local.set $at (i32.add (local.get $at) (i32.const 1)))
      (br_if $search (i64.ne (i64.load (local.get $at)) (i64.load (i32.const 0)))))

    ;; The loop stops at the cap, so a quantity of 78 digits cannot overflow.
    (loop $digit
      (local.set $byte (i64.load8_u offset=8 (local.get $at)))
      (if (i64.eq (local.get $byte) (i64.const 0x22)) ;; the closing quote
        (then (return (i32.const 0))))
      (local.set $quantity
        (i64.add (i64.mul (local.get $quantity) (i64.const 10))
                 (i64.sub (local.get $byte) (i64.const 0x30))))
      (local.set $at (i32.add (local.get $at) (i32.const 1)))
      (br_if $digit (i64.le_u (local.get $quantity) (global.get $cap))))

    (i32.const 1)))
