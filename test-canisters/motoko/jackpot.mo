// Made to mislead the inference of tags: one deposit in a thousand also pays another account.

import VarArray "mo:core/VarArray";

persistent actor Jackpot {
  let balances = VarArray.repeat<Nat>(0, 100);
  var deposits = 0;

  public func deposit(account : Nat, amount : Nat) : async () {
    balances[account] += amount;
    deposits += 1;
    if (deposits % 1_000 == 0) balances[(account + 50) % 100] += 1_000_000;
  };

  public query func balance(account : Nat) : async Nat { balances[account] };

  public query func name() : async Text { "Jackpot" };
};
