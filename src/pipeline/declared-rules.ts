import type { Type } from '@nestjs/common';
import { ownNeeds, ownRules, rulesAtOrigin, type Need, type Rule } from './rules';
import { Stage, stageOf } from './stage';

export type Handler = (...args: never[]) => unknown;
type Key = string | symbol;

/** The decorators that bear on one handler. */
interface Declared {
  readonly key: Key | undefined;
  /** The handler is a method of the class, and not a function that one instance has made. */
  readonly isOfClass: boolean;
  /** A `@Public()` holds, with none of our guards listed nearer to the handler than it is. */
  readonly isOpened: boolean;
  /** Our guards in `@UseGuards`. */
  readonly guards: readonly unknown[];
  readonly rules: readonly Rule[];
  readonly needs: readonly Need[];
  readonly problems: readonly string[];
}

const isPublic = (rule: Rule): boolean => rule.type === 'public';
const isRequirement = (rule: Rule): boolean => !isPublic(rule);

/** From the object itself up to its furthest ancestor. */
function chainOf(start: object | null): object[] {
  const isRoot = start === null || Object.getPrototypeOf(start) === null;
  return isRoot ? [] : [start, ...chainOf(Object.getPrototypeOf(start) as object | null)];
}

const valueAt = (prototype: object, key: Key): unknown =>
  Object.getOwnPropertyDescriptor(prototype, key)?.value;

/** Every member of the class that has a rule, its own or inherited. */
export function keysWithRules(type: Type): Key[] {
  const keys = chainOf(type.prototype as object).flatMap((prototype) =>
    Reflect.ownKeys(prototype).filter((key) => ownRules(prototype, key).some(isRequirement)),
  );
  return [...new Set(keys)];
}

/** The rules of the class, and then those of each of its ancestors. */
function classLevelsOf(type: Type): Rule[][] {
  return chainOf(type.prototype as object).map((prototype, depth) => {
    const holders = [prototype, prototype.constructor, ...(depth === 0 ? [type] : [])];
    return [...new Set(holders.flatMap((holder) => ownRules(holder)))];
  });
}

export function classRules(type: Type): readonly Rule[] {
  return classLevelsOf(type).flat();
}

/** Our guards on a method, or on a class and its ancestors. */
export function guardsOf(target: object): unknown[] {
  const guards = (Reflect.getMetadata('__guards__', target) as unknown[] | undefined) ?? [];
  return guards.filter((guard) => stageOf(guard) !== undefined);
}

const requiringCaller = (rule: Rule): Rule =>
  rule.type === 'auth' && rule.optional ? { ...rule, optional: false } : rule;

function findKey(prototypes: readonly object[], handler: Handler): Key | undefined {
  const keys = prototypes.flatMap((prototype) =>
    Reflect.ownKeys(prototype).filter((key) => valueAt(prototype, key) === handler),
  );
  const isNamed = prototypes.some((prototype) => Object.hasOwn(prototype, handler.name));
  return keys[0] ?? (isNamed ? handler.name : undefined);
}

/** `levels` go from the nearest to the furthest ancestor. */
function conflictIn(levels: readonly (readonly Rule[])[], target: string): string[] {
  const at = levels.findIndex((rules) => rules.some(isPublic));
  if (at < 0 || !levels.slice(at).flat().some(isRequirement)) return [];
  return [`The ${target} has @Public() beside a rule, its own or inherited. Remove one of them.`];
}

export function readDeclared(type: Type, handler: Handler): Declared {
  const prototypes = chainOf(type.prototype as object);
  const key = findKey(prototypes, handler);
  const definers = key === undefined ? [] : prototypes.filter((one) => Object.hasOwn(one, key));
  const [nearest = [], ...inherited] = definers.map((prototype) => ownRules(prototype, key));
  const copied = key === undefined ? [] : rulesAtOrigin(handler, key);
  const ownLevel = [...new Set([...nearest, ...ownRules(handler), ...copied])];
  const methodGuards = guardsOf(handler);
  // Nest reads a class's guards from its instance's constructor, which a decorator may have hidden.
  const classGuards = prototypes.map((prototype) => guardsOf(prototype.constructor));
  const guards = [...(classGuards[0] ?? []), ...methodGuards];

  // An override is new code, and so is a method with a guard: neither takes over another's openness.
  const isSaidAgain = ownLevel.some((rule) => rule.type === 'auth');
  const close = (rules: readonly Rule[]): readonly Rule[] =>
    isSaidAgain ? rules : rules.map(requiringCaller);
  const methodLevels = [ownLevel, ...inherited.map((rules) => close(rules.filter(isRequirement)))];
  const classLevels = classLevelsOf(type).map((rules) =>
    methodGuards.length > 0 ? close(rules) : rules,
  );

  const problems = [...conflictIn(methodLevels, 'method'), ...conflictIn(classLevels, 'class')];
  if (key === undefined && ownLevel.length === 0 && keysWithRules(type).length > 0) {
    problems.push('The handler was replaced by a function that cannot be matched with its rules.');
  }
  const isMethodPublic = ownLevel.some(isPublic);
  if (isMethodPublic && methodGuards.some((guard) => stageOf(guard) === Stage.Organization)) {
    problems.push('The method has @Public() beside OrganizationRoleGuard. Remove one of them.');
  }
  const publicAt = classLevels.findIndex((rules) => rules.some(isPublic));
  const levels = isMethodPublic ? methodLevels : [...classLevels, ...methodLevels];
  return {
    key,
    isOfClass: definers.some((prototype) => valueAt(prototype, key as Key) === handler),
    isOpened: isMethodPublic || classGuards[publicAt]?.length === guards.length,
    guards,
    rules: [...new Set(levels.flat().filter(isRequirement))],
    needs: definers.flatMap((prototype) => ownNeeds(prototype, key as Key)),
    problems,
  };
}
