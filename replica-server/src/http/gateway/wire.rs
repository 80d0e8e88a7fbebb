//! Cuts a value out of a Candid message, with its bytes and its type as they are.
//!
//! A canister chooses the type of its streaming token. The `candid` crate can decode such a value only
//! by forgetting its type, and then has to guess one to send it back.

const MAGIC: &[u8] = b"DIDL";
const MAX_DEPTH: usize = 4_096;

/// A negative number is one of Candid's opcodes, and any other an index into the table of types.
type Type = i64;

const NULL: Type = -1;
const NAT: Type = -3;
const INT: Type = -4;
const TEXT: Type = -15;
const RESERVED: Type = -16;
const OPT: Type = -18;
const VEC: Type = -19;
const RECORD: Type = -20;
const VARIANT: Type = -21;
const FUNC: Type = -22;
const SERVICE: Type = -23;
const PRINCIPAL: Type = -24;

/// The size of each value of this type, if that is fixed.
fn width(ty: Type) -> Option<usize> {
    match ty {
        NULL | RESERVED => Some(0),
        // The booleans, and the numbers by their bits.
        -2 | -5 | -9 => Some(1),
        -6 | -10 => Some(2),
        -7 | -11 | -13 => Some(4),
        -8 | -12 | -14 => Some(8),
        _ => None,
    }
}

/// The bytes that are still to be read.
#[derive(Clone, Copy)]
struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    /// The digits of a number in LEB128.
    fn digits(&mut self) -> Option<&'a [u8]> {
        self.take(self.0.iter().position(|byte| *byte < 0x80)? + 1)
    }

    fn number(&mut self) -> Option<usize> {
        leb128::read::unsigned(&mut self.0).ok()?.try_into().ok()
    }

    fn ty(&mut self) -> Option<Type> {
        leb128::read::signed(&mut self.0).ok()
    }

    fn blob(&mut self) -> Option<&'a [u8]> {
        self.number().and_then(|length| self.take(length))
    }

    fn principal(&mut self) -> Option<&'a [u8]> {
        self.take(1).and_then(|_| self.blob())
    }

    fn func(&mut self) -> Option<(&'a [u8], &'a [u8])> {
        self.take(1)?;
        Some((self.principal()?, self.blob()?))
    }

    fn since(self, start: Self) -> &'a [u8] {
        &start.0[..start.0.len() - self.0.len()]
    }
}

/// An entry of the table, split at the types that it refers to.
struct Entry<'a> {
    opcode: Type,
    members: Vec<Member<'a>>,
    end: &'a [u8],
}

struct Member<'a> {
    /// The entry's bytes since the last member.
    before: &'a [u8],
    /// Of a record's field or a variant's case.
    label: usize,
    ty: Type,
}

impl<'a> Entry<'a> {
    fn read(input: &mut Input<'a>) -> Option<Self> {
        let (mut start, mut members) = (*input, Vec::new());
        let mut member = |input: &mut Input<'a>, label| {
            members.push(Member { before: input.since(start), label, ty: input.ty()? });
            start = *input;
            Some(())
        };
        let opcode = input.ty()?;
        match opcode {
            OPT | VEC => member(input, 0)?,
            RECORD | VARIANT => (0..input.number()?)
                .try_for_each(|_| input.number().and_then(|label| member(input, label)))?,
            SERVICE => (0..input.number()?)
                .try_for_each(|_| input.blob().and_then(|_| member(input, 0)))?,
            FUNC => {
                // Its arguments, its results and its annotations.
                (0..input.number()?).try_for_each(|_| member(input, 0))?;
                (0..input.number()?).try_for_each(|_| member(input, 0))?;
                input.blob()?;
            }
            // A type of a later version of Candid.
            _ => _ = input.blob()?,
        }
        Some(Self { opcode, members, end: input.since(start) })
    }
}

/// A position in a message, at the start of a value. Each step gives `None` if there is no such part.
pub struct Cursor<'a> {
    table: Vec<Entry<'a>>,
    ty: Type,
    input: Input<'a>,
}

impl<'a> Cursor<'a> {
    /// At the first value. The message must have passed a decoder with a quota, since a few bytes can
    /// stand for billions of empty values.
    pub fn new(message: &'a [u8]) -> Option<Self> {
        let mut input = Input(message.strip_prefix(MAGIC)?);
        let table = (0..input.number()?).map(|_| Entry::read(&mut input)).collect::<Option<_>>()?;
        let types: Vec<Type> = (0..input.number()?).map(|_| input.ty()).collect::<Option<_>>()?;
        Some(Self { table, ty: *types.first()?, input })
    }

    /// Moves into an `opt`. As Candid's rules say, a value that has none around it counts as present.
    pub fn some(mut self) -> Option<Self> {
        if let Some(Entry { opcode: OPT, members, .. }) = entry(&self.table, self.ty) {
            self.ty = members[0].ty;
            return (self.input.number()? == 1).then_some(self);
        }
        (![NULL, RESERVED].contains(&self.ty)).then_some(self)
    }

    /// Moves to a record's field, or into a variant that has this case.
    pub fn member(mut self, name: &str) -> Option<Self> {
        let Entry { opcode, members, .. } = entry(&self.table, self.ty)?;
        let index = members.iter().position(|it| it.label == candid::idl_hash(name) as usize)?;
        match *opcode {
            VARIANT => (self.input.number()? == index).then_some(())?,
            _ => (members[..index].iter())
                .try_for_each(|it| skip(&self.table, it.ty, &mut self.input, 0))?,
        }
        self.ty = members[index].ty;
        Some(self)
    }

    /// The canister and the method of a `func`.
    pub fn func(mut self) -> Option<(&'a [u8], &'a str)> {
        entry(&self.table, self.ty).filter(|it| it.opcode == FUNC)?;
        let (canister, method) = self.input.func()?;
        Some((canister, str::from_utf8(method).ok()?))
    }

    /// A message with only this value, and only the types that it needs.
    pub fn to_message(&self) -> Option<Vec<u8>> {
        let mut rest = self.input;
        skip(&self.table, self.ty, &mut rest, 0)?;

        // The old index of each new entry, and the new index of each old one.
        let (mut kept, mut renumbered) = (Vec::new(), vec![None; self.table.len()]);
        let mut write = |ty: Type, kept: &mut Vec<Type>, out: &mut Vec<u8>| {
            let ty = match usize::try_from(ty) {
                Ok(index) => *renumbered.get_mut(index)?.get_or_insert_with(|| {
                    kept.push(ty);
                    kept.len() as Type - 1
                }),
                Err(_) => ty,
            };
            leb128::write::signed(out, ty).ok()
        };
        let (mut table, mut types, mut written) = (Vec::new(), vec![1], 0);
        write(self.ty, &mut kept, &mut types)?;
        while let Some(&ty) = kept.get(written) {
            let Entry { members, end, .. } = entry(&self.table, ty)?;
            for member in members {
                table.extend_from_slice(member.before);
                write(member.ty, &mut kept, &mut table)?;
            }
            table.extend_from_slice(end);
            written += 1;
        }
        let mut start = MAGIC.to_vec();
        leb128::write::unsigned(&mut start, written as u64).ok()?;
        Some([&start, &table, &types, rest.since(self.input)].concat())
    }
}

fn entry<'t, 'a>(table: &'t [Entry<'a>], ty: Type) -> Option<&'t Entry<'a>> {
    table.get(usize::try_from(ty).ok()?)
}

fn skip(table: &[Entry<'_>], ty: Type, input: &mut Input<'_>, depth: usize) -> Option<()> {
    let Some(Entry { opcode, members, .. }) = entry(table, ty) else {
        let bytes = match ty {
            NAT | INT => input.digits(),
            TEXT => input.blob(),
            PRINCIPAL => input.principal(),
            _ => input.take(width(ty)?),
        };
        return bytes.map(drop);
    };
    let depth = (depth < MAX_DEPTH).then_some(depth + 1)?;
    match *opcode {
        // An `opt` is written as a vector of at most one.
        OPT | VEC => match (input.number()?, members[0].ty) {
            (count, ty) if let Some(width) = width(ty) => {
                input.take(count.checked_mul(width)?).map(drop)
            }
            (count, ty) => (0..count).try_for_each(|_| skip(table, ty, input, depth)),
        },
        RECORD => members.iter().try_for_each(|it| skip(table, it.ty, input, depth)),
        VARIANT => skip(table, members.get(input.number()?)?.ty, input, depth),
        FUNC => input.func().map(drop),
        SERVICE => input.principal().map(drop),
        _ => {
            let (length, _references) = (input.number()?, input.number()?);
            input.take(length).map(drop)
        }
    }
}
